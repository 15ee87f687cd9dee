"""Name a sound file of a format that is not read here, and a reader to try."""

import re

_READ_WITH = "Read it with {}, and pass the array."
# What each begins with, and what to say of it.
_FORMATS = {
    rb"\x93NUMPY": "is a NumPy file. Pass numpy.load(path, mmap_mode='r').",
    rb"GRIB": "is a GRIB file. Pass xarray.open_dataset(path, engine='cfgrib').",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet. Save it as CSV, or pass pandas.read_excel(path).",
    rb"ARROW1|FEA1": "is a Feather file. Pass pandas.read_feather(path).",
    rb"\{": "is JSON. If it holds kerchunk's references, pass 'reference://' as the source, with "
    "storage_options={'fo': path}.",
    rb"<stata_dta>": "is a Stata file. Pass pandas.read_stata(path).",
    rb"<": "is a web page or XML, as a failed download leaves. Check the address "
    "that it came from.",
    rb"\$FL[23]@": "is an SPSS file. Pass pandas.read_spss(path).",
    rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60": "is a SAS file. Pass pandas.read_sas(path).",
    rb"SQLite format 3\x00": "is an SQLite database. Pass pandas.read_sql(query, connection).",
    rb"\x80[\x02-\x05]": "is a pickle, which can run code. If you trust it, load it yourself.",
    rb"RD[AX][23]\n|X\n\x00{3}[\x02\x03]": "is an R file. Pass a table of pyreadr.read_r(path).",
    rb"MATLAB \d\.\d MAT-file": "is a MATLAB file. Pass scipy.io.loadmat(path)[name].",
    rb"0 {7}[^\n]{160}\d\d.\d\d.\d\d": "is an EDF recording. Pass "
    "mne.io.read_raw_edf(path).to_data_frame().",
    rb"\xffBIOSEMI": "is a BDF recording. Pass mne.io.read_raw_bdf(path).to_data_frame().",
    rb"\x00{3}\x64\x00{3}\x1f": "is a FIF file. " + _READ_WITH.format("mne.io.read_raw_fif"),
    rb"RIFF.{4}WAVE": "is a WAV file. Pass scipy.io.wavfile.read(path)[1].",
    rb"SIMPLE  = ": "is a FITS file. Pass astropy.io.fits.getdata(path).",
    rb"II[*+]\x00|MM\x00[*+]": "is a TIFF file. Pass tifffile.imread(path).",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "is a picture. Pass imageio.v3.imread(path).",
    rb"\x0e\x03\x13\x01": "is an HDF4 file. " + _READ_WITH.format("pyhdf"),
    rb".{344}n[+i]1\x00|.{4}n[+i]2\x00": "is a NIfTI image. Pass nibabel.load(path).get_fdata().",
    rb".{128}DICM": "is a DICOM image. Pass pydicom.dcmread(path).pixel_array.",
    rb"%PDF-": "is a PDF document. Look for the same data as CSV or NetCDF.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x9d|.{257}ustar": "is packed. Unpack it with "
    "tar or the like, and pass what it holds.",
}
_CONTROLS = re.compile(
    rb"[\x01-\x08\x0e-\x19]"
)  # no text has these, and only UTF-16 or 32 has zeros
_MOST_CONTROLS = 0.02


def other_format(start: bytes) -> str | None:
    """Finish a sentence about the file that has these first bytes, if its format is known."""
    return next((text for begin, text in _FORMATS.items() if re.match(begin, start, re.S)), None)


def is_binary(start: bytes) -> bool:
    start = start.rstrip(b"\0")  # a logger may pad its text
    is_wide = max(start[::2].count(0), start[1::2].count(0)) > 0.4 * len(start)
    odd = len(_CONTROLS.findall(start)) + (0 if is_wide else start.count(0))
    return odd > _MOST_CONTROLS * len(start)
