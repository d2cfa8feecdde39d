"""Judgements: calibration with a simulated expert, false alarms, and the time that they add."""

import numpy as np
from timing import check, machine, median_seconds

import bayestail as bt

U, H = 1e4, 3.2e8


def calibration() -> None:
    said = [
        bt.Judgement(5, once_in_losses=50, factor=1.5),
        bt.Judgement(200, once_in_losses=900, factor=2),
    ]
    priors = {"xi": "Normal(1, 0.3)", "tail_fraction": "Beta(5, 20)"}
    for bound, sampler, count in (
        (1e6, "direct", 1000),
        ("LogUniform(1e4, 1e7)", "direct", 1000),
        (1e6, "nuts", 200),
    ):
        options = {"priors": priors, "judgements": said, "replications": count, "sampler": sampler}
        result = bt.calibrate(20, 1, bound, **options, random_seed=1, progressbar=False)
        table = result.summary()
        print(
            f"H {bound}, {sampler}: passed {result.passed}, lowest p {table['p_value'].min():.3f}, "
            f"90% band covers ES {table['covered']['expected_shortfall']:.1%}",
            flush=True,
        )


def alarms(books: int = 400) -> None:
    """Let an expert judge a loss that comes once in 1,000, honestly or too rare by some factor."""
    rng, law = np.random.default_rng(1), bt.tails.DualGPD(1.0, 1e4, U, H)
    for bias in (1, 10, 30):
        warned = 0
        for _ in range(books):
            period = 1000 * bias * 3 ** (rng.normal() / 1.645)
            said = [bt.Judgement(law.isf(0.001), once_in_losses=period, factor=3)]
            fit = bt.fit(
                law.rvs(300, rng), U, H, judgements=said, sampler="direct", random_seed=rng
            )
            warned += not fit.checks().set_index("code")["passed"]["judgement_conflict"]
        print(
            f"An expert who is off by a factor of {bias}: {warned / books:.1%} warned", flush=True
        )


def speed() -> None:
    losses = bt.load_example("health-breaches")["loss"]
    pairs = ((3e4, 12), (3e5, 70), (3e6, 400), (1e7, 1000), (1e8, 8000))
    said = [bt.Judgement(amount, once_in_losses=period) for amount, period in pairs]
    tasks = {
        name: lambda seed, own=own: bt.fit(
            losses, U, H, judgements=own, sampler="direct", random_seed=seed
        )
        for name, own in (("without", []), ("with", said))
    }
    seconds = median_seconds(tasks, 31)
    what = f"A direct fit with five judgements ({1000 * seconds['with']:.0f} ms) / without"
    check(what, seconds["with"] / seconds["without"], at_most=5)


if __name__ == "__main__":
    print(machine())
    speed()
    alarms()
    calibration()
