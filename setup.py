"""Lists the packages. The checkout's root is `lutloom`, which pyproject.toml cannot search."""

if __name__ == "__main__":  # This file is inside the package, so it can also be imported.
    from setuptools import find_packages, setup

    setup(packages=["lutloom", *(f"lutloom.{name}" for name in find_packages())])
