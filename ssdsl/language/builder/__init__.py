"""The workings of `ssdsl.build`."""
