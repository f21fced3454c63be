"""An hour of a rig that goes wrong in every way: whether volley rules fire on the volleys alone."""

from benchmarks._report import Report
from tests.stream.pipeline.test_faults import REFERENCES, wrong_sections

_DURATION_S = 1200


def main() -> None:
    report = Report(f"Sections of 3 s with a missed or a false trigger, in {_DURATION_S} s of faults")
    for seed, reference in enumerate(REFERENCES):
        wrong = wrong_sections(seed, _DURATION_S, reference)
        report.row(f"Reference: {reference or 'none'}", str(len(wrong)), "", "0", not wrong)


if __name__ == "__main__":
    main()
