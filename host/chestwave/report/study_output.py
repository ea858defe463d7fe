"""The output directory of a study."""

from collections.abc import Sequence
from pathlib import Path

from chestwave.core.identity import DIGESTS_KEY, Identity
from chestwave.io.identity import read_file_identity
from chestwave.report.output_directory import OutputDirectory
from chestwave.report.study_files import write_study_tables
from chestwave.study.cohort import RecordingResult, Study
from chestwave.study.manifest import Manifest
from chestwave.study.matching import matches_study


class StudyOutput:
    """Writes a study into `directory`.

    Without `overwrite`, an earlier study is replaced only if the new one includes all of its recordings.
    """

    def __init__(self, directory: Path, manifest: Manifest, overwrite: bool) -> None:
        self._directory = directory
        self._overwrite = overwrite
        self._identities = {
            entry.path: _read_identity(entry.path) for entry in manifest.entries if not entry.error_message
        }

    def check_owner(self) -> None:
        """Raise `ChestwaveError` before the study runs, if the files' digests already show a conflict."""
        self._create_output(list(self._identities.values()), None).check_owner()

    def write_results(self, study: Study, report_title: str | None) -> None:
        """Write the result files of `study`, with report.html unless `report_title` is None."""
        identities = [self._identities[result.entry.path] for result in study.results]
        digests = [identity.digests for identity in identities]
        with self._create_output(identities, study.results).claim({DIGESTS_KEY: digests}):
            write_study_tables(study, self._directory, digests)
            if report_title is not None:
                from chestwave.report.study_page import write_study_report

                write_study_report(study, report_title, self._directory / "report.html")

    def _create_output(
        self, identities: Sequence[Identity], results: Sequence[RecordingResult] | None
    ) -> OutputDirectory:
        return OutputDirectory(
            self._directory,
            "study",
            lambda summary: matches_study(summary, self._directory, identities, results),
            self._overwrite,
        )


def _read_identity(path: Path) -> Identity:
    try:
        return read_file_identity(path)
    except OSError, ValueError:
        # The worker that analyses this file reports the error.
        return Identity()
