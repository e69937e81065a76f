from kernel_paths import emulated_library, path  # noqa: F401
