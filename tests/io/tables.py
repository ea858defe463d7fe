"""A synthetic signal, and builders of tables, archives and workbooks that contain it."""

import zipfile

import numpy as np

HEADER = ["time", "a1_x", "a1_y", "a1_z", "flow"]


def signals(time_s):
    """Return the columns x, y and z in g, and a flow, at `time_s`."""
    phase = 2 * np.pi * 0.25 * np.asarray(time_s)
    return np.column_stack(
        [0.3 + 0.05 * np.sin(phase), -0.5 + 0.02 * np.cos(phase), 0.8 + 0 * phase, np.cos(phase)]
    )


def rows(samples=400, rate_hz=80):
    time_s = np.arange(samples) / rate_hz
    return [[f"{value:.6f}" for value in row] for row in np.column_stack([time_s, signals(time_s)])]


def text(header=HEADER, body=None, separator=","):
    lines = ([header] if header else []) + (rows() if body is None else body)
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


def format_timestamped_table(timestamps, time_s, name="time"):
    """Return a table of the signals at `time_s`, with `timestamps` in the column `name`."""
    return text(
        [name, *HEADER[1:]], [[s, *row] for s, row in zip(timestamps, signals(time_s).round(6), strict=True)]
    )


def save(directory, content, name="table.csv"):
    path = directory / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(recording, samples=400, rate_hz=80, reference=True):
    expected = signals(np.arange(samples) / rate_hz)
    assert (recording.samples, recording.sample_rate_hz, recording.sensors) == (samples, rate_hz, (1,))
    np.testing.assert_allclose(recording.acceleration_g[:, 0], expected[:, :3], atol=2e-6)
    if reference:
        np.testing.assert_allclose(recording.reference.values, expected[:, 3], atol=2e-6)


def zipped(directory, members, name="export.zip"):
    with zipfile.ZipFile(directory / name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return directory / name


def workbook(directory, lines):
    def format_cell(value):
        return (
            f'<c t="inlineStr"><is><t>{value}</t></is></c>'
            if value[0].isalpha()
            else f"<c><v>{value}</v></c>"
        )

    office_namespace = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    main_namespace = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    relationship_template = (
        '<Relationships><Relationship Id="r" Type="' + office_namespace + '/{}" Target="{}"/></Relationships>'
    )
    body = "".join(f"<row>{''.join(map(format_cell, line))}</row>" for line in lines)
    sheets = '<sheets><sheet name="A" r:id="r"/></sheets>'
    members = {
        "_rels/.rels": relationship_template.format("officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f'<workbook {main_namespace} xmlns:r="{office_namespace}">{sheets}</workbook>',
        "xl/_rels/workbook.xml.rels": relationship_template.format("worksheet", "worksheets/sheet1.xml"),
        "xl/worksheets/sheet1.xml": f"<worksheet {main_namespace}><sheetData>{body}</sheetData></worksheet>",
    }
    return zipped(directory, members, "book.xlsx")
