"""The largest matrix, which both the problems and the readers of files enforce."""

# A problem's set-up takes a dense SVD, which at this size already needs a minute or so.
MAX_SIDE = 5000
