"""JAX settings for the command line. The library itself changes none."""

import os
import warnings


def start_jax(*, double: bool = False) -> None:
    """Keep compiled programs between runs, and work in double precision if asked to.

    Settings in the user's environment win. Call this first in each command.
    """
    import jax
    from platformdirs import user_cache_path

    if double and "JAX_ENABLE_X64" not in os.environ and jax.default_backend() != "tpu":
        jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = user_cache_path("flexjax", ensure_exists=True)
    except OSError:
        return  # no cache only costs time
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
