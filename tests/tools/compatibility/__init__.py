"""The checks of tests/tools/check-compatibility, one module for each group."""
