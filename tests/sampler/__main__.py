"""Check random links, or one that is given by its config keys."""

import argparse
import contextlib
import multiprocessing
import sys

import torch

from .building import parse
from .files import write_files
from .judge import judge
from .keys import keys_of
from .options import read_options
from .plan import make_plan
from .rules import CHECKS
from .summary import enough_ran, summarise


def read_arguments(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.sampler", description=__doc__)
    parser.add_argument("keys", nargs="*", help="of one link, as torchlink takes them")
    parser.add_argument("--links", default=":", help="of the plan: a number, or a range as 0:100")
    parser.add_argument("--seed", type=int, default=0, help="of the plan")
    parser.add_argument("--workers", type=int, default=1, help="how many processes")
    parser.add_argument("--check", action="append", choices=CHECKS, help="make only this check")
    parser.add_argument("--known", action="store_true", help="print the known faults' links too")
    return parser.parse_args(arguments)


def judge_alone(task):
    torch.set_num_threads(1)
    return judge(*task)


def check_one(keys, checks):
    verdict = judge_alone(({"snr_db": [0, 12, 35], "seed": 0} | keys, checks))
    print(f"refused: {verdict.refusal}" if verdict.refusal else f"made: {', '.join(verdict.made)}")
    for each in verdict.violations:
        known = f" (known: {each.known})" if each.known else ""
        print(f"rule {each.rule}, {each.check}: {each.message}{known}")
    return not verdict.new_violations


def check_many(arguments):
    options, plan = read_options(), make_plan(seed=arguments.seed)
    first, colon, last = arguments.links.partition(":")
    stop = int(last or len(plan)) if colon else int(first) + 1
    numbers = range(len(plan))[int(first or 0) : stop]
    seeds = [arguments.seed * len(plan) + number for number in numbers]
    choices = [plan[number] for number in numbers]
    tasks = [
        (keys_of(*each, options), arguments.check) for each in zip(choices, seeds, strict=True)
    ]
    verdicts = []
    with contextlib.ExitStack() as stack:
        each_of = map
        if arguments.workers > 1:
            each_of = stack.enter_context(multiprocessing.Pool(arguments.workers)).imap
        for number, verdict in zip(numbers, each_of(judge_alone, tasks), strict=True):
            verdicts.append(verdict)
            shown = verdict.violations if arguments.known else verdict.new_violations
            if shown or len(numbers) == 1:
                print(f"link {number}\n{verdict.describe(shown)}", flush=True)
    print("\n".join(summarise(verdicts, choices, options)))
    # A short stretch may hold many refusals by chance.
    is_running = len(verdicts) < len(plan) or enough_ran(verdicts)
    return is_running and not any(each.new_violations for each in verdicts)


def main(arguments=None):
    arguments = read_arguments(arguments)
    write_files()
    if arguments.keys:
        return 0 if check_one(parse(" ".join(arguments.keys)), arguments.check) else 1
    return 0 if check_many(arguments) else 1


if __name__ == "__main__":
    sys.exit(main())
