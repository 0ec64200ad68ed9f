"""Running independent jobs on processes or a cluster, and telling when a stored result can be used again."""

from evcs_gym.jobs.executors import open_executor, run_jobs
from evcs_gym.jobs.fingerprints import fingerprint
from evcs_gym.jobs.libraries import inherits
