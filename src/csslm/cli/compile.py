"""``csslm compile``."""

import sys

from csslm.cli import console, flags


def compile(jobs: flags.Jobs = None) -> None:
    """Compile the numerical code now, so that no later run waits for it."""
    from csslm.fitting import arguments
    from csslm.jobs.compile_all import compile_all

    arguments.check_jobs(jobs)
    stored = compile_all(jobs, sys.stderr.isatty())
    if stored.fresh:
        console.say(f"Compiled {stored.fresh} of {stored.functions} functions into {stored.folder}")
    else:
        console.say(f"All {stored.functions} functions are compiled already.")
