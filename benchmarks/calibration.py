"""Simulation-based calibration of every family, or of those named, with H fixed and uncertain."""

import sys

from timing import machine

import bayestail as bt
from bayestail._display import record_of
from bayestail.tails.families import FAMILIES

# With σ near 1, the losses come close enough to these bounds to feel them.
BOUNDS = {"fixed": 1e4, "uncertain": "LogUniform(lower=100, upper=1e6)"}
PRIORS = {"lognormal": {"a": "Normal(0.7, 0.7)", "b": "HalfNormal(0.3)"}}

if __name__ == "__main__":
    print(machine())
    print(
        "| Family | H | Sampler | Lowest p-value | 90% band covers ES | Under the floor | "
        "Redrawn | Diverged |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for family in sys.argv[1:] or FAMILIES:
        law = FAMILIES[family]
        for kind, bound in (
            BOUNDS.items() if "upper_bound" in law.parameter_names else [("none", None)]
        ):
            for sampler, count in (("direct", 1000), ("nuts", 200)):
                options = {
                    "sampler": sampler,
                    "replications": count,
                    "random_seed": 1,
                    "progressbar": False,
                }
                result = bt.calibrate(
                    50,
                    1,
                    bound,
                    family=family,
                    priors=PRIORS.get(family, {"xi": "Normal(0.5, 0.7)"}),
                    **options,
                )
                summary = result.summary()
                print(
                    f"| {family} | {kind} | {sampler} | "
                    f"{summary['p_value'].min():.3f}{'' if result.passed else ' FAILED'} | "
                    f"{summary.loc['expected_shortfall', 'covered']:.1%} | "
                    f"{result.below_floor.mean():.1%} | {record_of(result).redrawn} | "
                    f"{record_of(result).diverged} |",
                    flush=True,
                )
