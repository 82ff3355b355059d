"""Where xarray meets the engine: the one finder, decoder and counter. It knows no operation and no format."""
