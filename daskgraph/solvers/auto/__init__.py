"""The default method: `choice` picks among log C, a Markov tree and the filters of `search`."""
