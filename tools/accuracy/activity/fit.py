"""Train the activity classifier, write its weights, and rewrite the tables in docs/activity.md.

usage: python tools/accuracy/activity/fit.py RECORDINGS

The activities and nights are in the directory `irregular` beside RECORDINGS. The distributed network is
trained on all subjects, and the tables are cross-validated by subject in four folds. It takes ten minutes.
"""

from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from accuracy.activity import dataset, evaluation
from accuracy.activity.training import build_training_set, fit_linear_baseline, fit_network, write_network
from accuracy.recordings import ACCURACY_PAGE, parse_recordings_directory, rewrite_table
from chestwave.measures import activity

NETWORK_PATH = Path(activity.__file__).with_name(activity.NETWORK_RESOURCE_NAME)
ACTIVITY_PAGE = ACCURACY_PAGE.with_name("activity.md")
SIMULATED_CLIP_COUNT, SLEEP_CLIP_COUNT = 400, 300


def main() -> None:
    data_directory, rng = parse_recordings_directory(__doc__).resolve().parent, np.random.default_rng(0)
    if not (data_directory / "irregular" / "acts").is_dir():
        raise SystemExit(f"{data_directory} has no irregular/acts: put it beside the recordings directory")
    clips = [
        *dataset.iter_patch_clips(data_directory),
        *dataset.iter_other_clips(data_directory),
        *dataset.iter_simulated_clips(SIMULATED_CLIP_COUNT, rng),
        *dataset.iter_sleep_clips(data_directory, SLEEP_CLIP_COUNT, rng),
    ]
    training_set = build_training_set(clips, rng)
    write_network(fit_network(training_set), NETWORK_PATH)
    networks, linear_models = (
        [fit(training_set, fold) for fold in range(dataset.FOLD_COUNT)]
        for fit in (fit_network, fit_linear_baseline)
    )
    rewrite_page = partial(rewrite_table, page=ACTIVITY_PAGE)
    rewrite_page("confusion", evaluation.build_confusion_table(evaluation.count_clip_labels(clips, networks)))
    rewrite_page("devices", evaluation.build_device_table(clips, networks, linear_models, rng))
    rewrite_page("timing", evaluation.build_timing_table(clips, networks, rng))
    rewrite_page("invented", evaluation.build_false_positive_table(data_directory, networks))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
