"""The layout of the tables that the kernels share. Each name is a row of its table."""

# `space`: a column for each variable, in the subproblem's coordinates.
LOWER, UPPER = 0, 1  # bounds on the step
WEIGHT = 2  # the diagonal of the inverse metric
FREE = 3  # WEIGHT where the factor counts the variable as off its bounds, else 0
UNCLIPPED, STEP = 4, 5  # the step, before and after the bounds
SLOPE, SCRATCH = 6, 7  # a combination of the active cuts; workspace
SPACE_ROWS = 8

# `points`: a column for each variable, in the model's coordinates.
FLOOR, CEILING = 0, 1  # the Variable's bounds
CENTRE, TRIAL, MOVE = 2, 3, 4  # MOVE is TRIAL - CENTRE
CHANGE = 5  # how the gradient of the Lagrangian changed on the way to TRIAL
AGGREGATE, BULK = 6, 7  # the multipliers times the slopes, and times their absolute values
STEEPEST = 8  # the largest absolute slope of an active cut
POINT_ROWS = 9

# `book`: a column for each cut.
LEVEL = 0  # its value at the centre; for a term of the objective, less the term's value there
VALUE = 1  # the same at the step
MULTIPLIER = 2
NORM = 3  # the squared length of its slope in the metric
SIZE = 4  # the size of the numbers that LEVEL came from, which sets its rounding error
SLACK = 5  # the violation that its constraint row is allowed
USED = 6  # the step at which it was last made or active
DIRECTION, COLUMN = 7, 8  # workspace, by position in the active set
SHIFT, MODEL = 9, 10  # by term: see `subproblem`; the model's value at the step
BOOK_ROWS = 11

# `index`: a column for each cut.
GROUP = 0  # its term of the objective, or one of the two kinds of constraint
SOURCE = 1  # the row that it supports
POSITION = 2  # its place in ACTIVE, or -1
ACTIVE = 3  # the active cuts, in the order of the factor
COUNTS = 4  # not by cut: its columns follow
INDEX_ROWS = 5
CUTS, ACTIVES, TERMS = 0, 1, 2
STALE = 3  # 1 if the factor must be computed afresh
FIRST_LINEAR = 4  # rows from this one on are affine
INEQUALITY, EQUALITY = -1, -2

# `sheet`: a column for each row of the model.
AT_CENTRE, AT_TRIAL = 0, 1  # its values
SCALE = 2  # a constraint row holds if it is violated by at most tol times this
LARGEST_SIZE = 3  # of SIZE over its cuts
NOISE, RELATIVE_NOISE = 4, 5  # the most that a cut has exceeded a value by, and that over SIZE
EXCUSED = 6  # an excess up to this is taken for noise
PRECISION = 7  # the relative error of its slopes
SHEET_ROWS = 8

# For Numba: the types of `slopes` or `cuts`, `points`, `book`, `index`, and `sheet` or `space`.
TABLES = "f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], f8[:, ::1]"
