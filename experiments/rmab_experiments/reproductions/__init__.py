"""Each experiment is a module whose `run(seed)` returns a `Report`."""

PAPER = ("six-arm", "convergence", "high-discount", "indexability", "runtime")
MANUAL = ("long-horizon", "search", "shortfall", "leaderboard", "classics", "bernoulli", "noise")
RESUMABLE = ("agents", "tuning")  # their `run` also takes a folder and the scoreboard's options
