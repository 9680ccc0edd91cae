"""Linear models, solved by the HiGHS library."""
