"""What all planners share: their results, the check of their options, and the interface to HiGHS."""
