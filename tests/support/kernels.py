from chipwatch.compiler import compile_kernels
from chipwatch.numerics.cache import folder


def cache_without(path, *patterns):
    """Make `path` a kernel cache that lacks the files which match."""
    compile_kernels()
    for file in folder().glob("*.kernel"):
        if not any(map(file.match, patterns)):
            (path / file.name).symlink_to(file)
