"""The bridge to OpenColorIO, which resolves configs and files to operators that become nodes."""
