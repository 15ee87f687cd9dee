"""The answer follows from the data and the options. Resources, layout and kills change only time.

Set DASKGRAPH_DRAWS to try more cases. A new function joins with an entry in `ANSWERS`.
"""

import contextlib
import logging
import os
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from drawn_cases import draw_case, draw_layout, in_watched_store
from truth import counted, grid_data

import daskgraph as dg
from daskgraph.cleaning.cycles import MOST_CYCLES
from daskgraph.errors import InputError, LimitError, StorageError
from daskgraph.pipeline import options as option_table
from daskgraph.pipeline.memory import fit_to_memory
from daskgraph.pipeline.options import CONFLICTS, Options
from daskgraph.pipeline.plan import describe_plan
from daskgraph.pipeline.request import Request

SEEDS = range(int(os.environ.get("DASKGRAPH_DRAWS", 8)))
MOST_FETCHES = 200  # of chunks in one run, which keeps it quick


@pytest.fixture(autouse=True)
def _flawed_on_purpose():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.DaskGraphWarning)
        yield


def learned(data, options, **resources):
    """Return the graphs by group."""
    if "by" in options:
        return dg.learn_groups(data, **options, **resources)
    return {None: dg.learn(data, **options, **resources)}


def describe_graphs(graphs):
    answer = {"cleaned": graphs.provenance.get("cleaned")}
    answer["steps"] = graphs.provenance.get("mends", {}).get("steps")
    for mode, graph in graphs.items():
        for name in ("trusted", "flaws", "reproducibility", "refined", "n_effective"):
            answer[mode, name] = getattr(graph.diagnostics, name)
        answer[mode, "edges"] = graph.adjacency.values > 0
        if graphs.provenance["method"] != "auto":  # rounding moves where its search comes to rest
            answer[mode, "weights"] = graph.adjacency.values
        answer[mode, "stability"] = None if graph.stability is None else graph.stability.values
    return answer


def describe_leads(data, graphs, checkpoint=None, **resources):
    work = checkpoint and checkpoint / "leads"
    by_mode = dg.find_leads(data, graphs, max_delay=2, checkpoint=work, **resources)
    tables = {mode: leads.to_pandas(1) for mode, leads in by_mode.items()}
    return {(mode, name): table[name].values for mode, table in tables.items() for name in table}


def describe_regions(data, graphs, checkpoint=None, **resources):
    if group := graphs.provenance.get("group"):
        data = data.isel(time=data[group.partition(" = ")[0]].values == 0)
    work = checkpoint and checkpoint / "regions"
    how = {"mode": min(graphs), "level": 1, "checkpoint": work}
    regions = dg.find_regions(data, graphs, 3, **how, **resources)
    series = regions.series.transpose(*sorted(regions.series.dims))
    answer = {"labels": regions.labels.values, "series": series.values}
    return answer | {"links": regions.links.values, "kept": regions.variance_kept}


# What must not change. Each takes the data, their graphs and the resources, and names its values.
ANSWERS = {
    "learn": lambda data, graphs, **resources: describe_graphs(graphs),
    "find_leads": describe_leads,
    "find_regions": describe_regions,
}


def answers(data, groups, **resources):
    return {
        (function, group, name): value
        for function, answer in ANSWERS.items()
        for group, graphs in groups.items()
        if function == "learn" or not group  # for the others, one group is enough
        for name, value in answer(data, graphs, **resources).items()
    }


def assert_same(actual, expected, circumstance):
    assert actual.keys() == expected.keys(), circumstance
    for name, value in expected.items():
        message = f"{name} differs {circumstance}"
        if np.asarray(value).dtype.kind == "f" and actual[name] is not None:
            np.testing.assert_allclose(actual[name], value, atol=1e-5, err_msg=message)
        else:
            np.testing.assert_equal(actual[name], value, err_msg=message)


def request_of(data, options, goal="graphs", **resources):
    return fit_to_memory(Request.open(data, Options(**options, **resources), goal))


def tight_limit(data, options, most_fetches=np.inf, goal="graphs"):
    """Nearly the least memory in which all of the work can be done, and not too slowly."""
    low, high = 2**13, 2**24
    while high > 1.3 * low:
        middle, fits = int((low * high) ** 0.5), False
        with contextlib.suppress(LimitError):
            request = request_of(data, options, goal, memory_limit=middle)
            plan = describe_plan(request)
            fetches = plan.chunks * sum(step.reads for step in plan.steps)
            fits = request.most_cycles == MOST_CYCLES and fetches <= most_fetches
        low, high = (low, middle) if fits else (middle, high)
    return high


def assert_reads_as_planned(plan, log, reads):
    """`reads` is how often a chunk was fetched, on average. A step's reads are rounded up."""
    taken = [record.args[0] for record in log.records if record.msg.startswith("Step")]
    assert [step.name for step in plan.steps if step.name in taken or not step.only_if] == taken
    planned = [step.reads for step in plan.steps if step.name in taken and step.reads]
    assert sum(planned) - len(planned) < reads <= sum(planned), plan


@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_follows_from_the_data_and_the_options(seed, tmp_path, caplog):
    rng = np.random.default_rng(seed)
    case = draw_case(rng)
    print(case)
    data, options = case.data, case.options
    if reason := Options(**options).conflict():
        with pytest.raises(InputError) as refusal:
            learned(data, options)
        assert str(refusal.value) == reason
        return
    groups = learned(data, options)
    expected = answers(data, groups)
    caplog.set_level(logging.DEBUG, "daskgraph.pipeline.step")

    def check(source, circumstance, count_reads=None, **resources):
        with dask.config.set(num_workers=int(rng.integers(1, 4))):
            plan = describe_plan(request_of(source, options, **resources))
            caplog.clear()
            again = learned(source, options, **resources)
        circumstance += f", as {source.dims} with {resources}"
        reads = count_reads and count_reads()  # before the other functions read
        if count_reads:
            assert_reads_as_planned(plan, caplog, reads)
        assert_same(answers(source, again, **resources), expected, circumstance)
        return reads

    group = list(groups)[rng.integers(len(groups))]
    own = {name: value for name, value in expected.items() if name[1] == group}
    groups[group].save(tmp_path / "graphs.zarr")
    assert_same(answers(data, {group: dg.load(tmp_path / "graphs.zarr")}), own, "after a save")
    if "by" in options:
        alone = data.isel(time=data[options["by"]].values == group)
        graphs = dg.learn(alone, **{k: v for k, v in options.items() if k != "by"})
        again = answers(alone, {group: graphs})
        assert_same({name: again[name] for name in own}, own, "without the other groups")

    turned, chunks = draw_layout(data.sortby("time") if seed % 2 else data, rng)
    lazy, reads = counted(turned, chunks)
    limit = tight_limit(lazy, options, MOST_FETCHES)
    check(lazy, f"in Dask {chunks}", lambda: np.mean([*reads.values()]), memory_limit=limit)

    turned, chunks = draw_layout(data, rng)
    stored, store = in_watched_store(turned, chunks, tmp_path / "data.zarr")
    n_chunks = np.prod(np.ceil(np.divide(turned.shape, chunks)))
    limit = tight_limit(stored, options, MOST_FETCHES)
    reads = check(stored, f"in Zarr {chunks}", lambda: store.fetches / n_chunks, memory_limit=limit)

    store.fetches, store.most = 0, int(reads * n_chunks * rng.uniform(0.3, 0.9))
    with pytest.raises(StorageError):
        learned(stored, options, memory_limit=limit, checkpoint=tmp_path / "work")
    store.most = np.inf
    limit = [None, limit, 2 * limit][rng.integers(3)]
    check(
        stored, f"in Zarr {chunks} after a kill", memory_limit=limit, checkpoint=tmp_path / "work"
    )


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
def test_a_fill_follows_from_the_data_and_the_options(seed, tmp_path):
    rng = np.random.default_rng(seed)
    case = draw_case(rng)
    print(case)
    data = case.data.where(rng.random(case.data.shape) > 0.1)
    options = {k: v for k, v in case.options.items() if k in ("sample_dims", "independent")}

    def answer(source, **resources):
        model = dg.fit_model(source, **options, **resources)
        results = {"fill": model.fill, "surprise": model.surprise}
        return {
            name: method(source, **resources).transpose(*data.dims).values
            for name, method in results.items()
        } | {"validation": model.validation.values}

    expected = answer(data)
    turned, chunks = draw_layout(data, rng)
    stored, _ = in_watched_store(turned, chunks, tmp_path / "data.zarr")
    source = stored if seed % 2 else counted(turned, chunks)[0]
    assert_same(answer(source, memory_limit="2MB"), expected, f"as {turned.dims} in {chunks}")


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
def test_a_comparison_follows_from_the_data_and_the_options(seed, tmp_path):
    rng = np.random.default_rng(seed)
    case = draw_case(rng)
    print(case)
    options = {k: v for k, v in case.options.items() if k not in ("center", "refine", "stability")}
    options = {"by": "stage"} | options | {"method": "local"}
    if Options(**options).conflict(option_table.LARGE_MODE):
        options["method"] = "auto"

    def answer(source, **resources):
        return {
            (mode, name): getattr(comparison, name)
            for mode, comparison in dg.compare(source, **options, **resources).items()
            for name in ("p_values", "strengths", "notes")
        }

    expected = answer(case.data)
    turned, chunks = draw_layout(case.data, rng)
    stored, store = in_watched_store(turned, chunks, tmp_path / "data.zarr")
    limit = tight_limit(stored, options, MOST_FETCHES // 4, "comparison")
    store.most = 3
    with contextlib.suppress(StorageError):
        answer(stored, memory_limit=limit, checkpoint=tmp_path / "work")
    store.most = np.inf
    again = answer(stored, memory_limit=limit, checkpoint=tmp_path / "work")
    assert_same(again, expected, f"as {turned.dims} in {chunks}, within {limit} bytes")


@pytest.mark.parametrize("options", [{"by": "stage"}, {"stability": 3}], ids=["groups", "blocks"])
def test_rounds_of_groups_and_of_blocks_give_the_same_answer(options):
    data = grid_data(240, 12, 3).assign_coords(stage=("time", np.arange(240) // 20 % 3))
    options = options | {"sample_dims": "time", "clean": ["memory"], "method": "log"}
    limit = tight_limit(data, options)
    assert request_of(data, options, memory_limit=limit).stream.n_rounds > 1
    in_rounds = answers(data, learned(data, options, memory_limit=limit))
    assert_same(in_rounds, answers(data, learned(data, options)), "in rounds")


def test_the_local_solve_screens_the_samples_at_the_seams_too():
    data = grid_data(60, 9, 8)
    options = {"sample_dims": "time", "method": "local", "clean": ["memory"]}
    options["stack"] = {"cell": ("lat", "lon")}
    whole = learned(data, options)
    lazy = data.chunk(time=2)
    in_tasks = learned(lazy, options, memory_limit=tight_limit(lazy, options))
    assert_same(answers(data, in_tasks), answers(data, whole), "in many tasks")


@pytest.mark.parametrize("limits", [("500kB", "50MB"), ("50MB", "500kB")], ids=["more", "less"])
def test_a_stacked_dask_array_resumes_with_other_memory(limits, tmp_path):
    data = grid_data(600).chunk(lon=1)
    options = {"sample_dims": "time", "stack": {"cell": ("lat", "lon")}, "method": "log"}
    first, second = (
        answers(data, learned(data, options, memory_limit=limit, checkpoint=tmp_path))
        for limit in limits
    )
    assert_same(second, first, "when resumed")


SMALL = grid_data(40).assign_coords(stage=("time", np.arange(40) // 20))
FEATURES = {
    "a single tensor": {"sample_dims": None},
    "center=False": {"center": False},
    "cleaning": {"clean": True},
    'clean=["outages"]': {"clean": ["outages"]},
    "independent": {"independent": "stage"},
    "groups": {"by": "stage"},
    "stability": {"stability": True},
    "refine": {"refine": True},
    'method="local"': {"method": "local"},
    'method="biglasso"': {"method": "biglasso"},
    'search="near"': {"search": "near"},
    "a method's settings": {"method": "log"},
    'clean=["drivers"]': {"clean": ["drivers"]},
}


@pytest.mark.parametrize(("first", "second", "reason"), CONFLICTS, ids=lambda text: text[:20])
def test_a_pair_that_cannot_work_is_refused_with_its_reason(first, second, reason):
    data, call = SMALL, learned
    options = {"sample_dims": "time"} | FEATURES.get(first, {}) | FEATURES[second]
    if first == option_table.ADDING:
        options["add_to"] = dg.mode_covariances(data, sample_dims="time")
        call = lambda data, options: dg.mode_covariances(data, **options)  # noqa: E731
    elif first == option_table.FROM_COVARIANCES:
        data, options = dg.mode_covariances(data, sample_dims="time"), FEATURES[second]
    elif first == option_table.COMPARING:
        call = lambda data, options: dg.compare(data, "stage", **options)  # noqa: E731
    elif first == option_table.LARGE_MODE:
        data = xr.DataArray(np.broadcast_to(0.0, (200, 20_000)), dims=("time", "cell"))
    with pytest.raises((InputError, LimitError)) as refusal:
        call(data, options)
    assert reason in str(refusal.value)
