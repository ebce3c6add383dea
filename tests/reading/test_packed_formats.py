"""R, SPSS and Parquet files, labelled numbers, and text without a header."""

import bz2
import gzip
import io
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import swcore
from swcore import limits
from swcore.io.tables import open_table

FORMATS = Path(__file__).parent / "formats"
TRIAL = pd.read_csv(FORMATS / "commas.txt").reset_index(drop=True)
TEXT = TRIAL.to_csv(index=False).encode()


def estimate(data, **options):
    table = swcore.analyse(data, models="EXCH", **options).table
    return table.set_index("quantity")["value"][["estimate", "se_model", "observations"]].tolist()


def same(data, **options):
    return estimate(data, **options) == pytest.approx(estimate(TRIAL))


@pytest.mark.parametrize(
    "name",
    "gzip.rds bzip2.rds xz.rds plain.rds ascii.rds ascii.RData matrix.rds tibble.rds commas.txt "
    "tabs.txt decimal_commas.txt".split(),
)
def test_each_way_that_r_saves_a_table(name):
    assert same(FORMATS / name)


def test_a_tibble_keeps_its_kinds_of_column():
    table = open_table((FORMATS / "tibble.rds").read_bytes(), "t")
    assert table.columns == "cluster treated outcome score id seen day clock".split()
    first, second = table.read((), 2).to_numpy().tolist()
    assert first[:2] + first[4:6] == ["Zürich 1", "intervention", "1", 1]
    assert pd.isna(first[6]) and pd.isna(second[5])
    assert second[6:] == [pd.Timestamp("2023-02-02"), pd.Timestamp("2023-06-01 00:30")]


@pytest.mark.parametrize("name", ["several.RData", "list.rds"])
def test_several_tables_are_asked_about(name):
    with pytest.raises(swcore.InputError, match=r"2 tables: sites, trial.*--sheet"):
        estimate(FORMATS / name)
    with pytest.raises(swcore.InputError, match="Did you mean 'trial'"):
        estimate(FORMATS / name, sheet="trail")
    assert same(FORMATS / name, sheet="trial")


@pytest.mark.parametrize(
    ("name", "message"),
    [("vector.rds", "no data frame"), ("bomb.rds", "unpacks to"), ("sequence.rds", "unpacks to")],
)
def test_r_files_that_are_refused(name, message):
    with pytest.raises(swcore.InputError, match=message):
        estimate(FORMATS / name)


@pytest.mark.parametrize("name", ["gzip.rds", "plain.rds", "xz.rds", "../trials/trial.sav"])
def test_a_file_that_is_cut_short(name):
    content = (FORMATS / name).read_bytes()
    with pytest.raises(swcore.InputError, match=r"cut short|cannot be read"):
        open_table(content[: len(content) // 2], name)


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda b: pa.compress(b, "zstd", asbytes=True)],
)
def test_compressed_text(pack, tmp_path):
    (path := tmp_path / "trial").write_bytes(pack(TEXT))
    assert same(path)


def test_parquet(tmp_path):
    TRIAL.assign(cluster=TRIAL.cluster.map("c{}".format), notes=[[1]] * len(TRIAL)).to_parquet(
        path := tmp_path / "trial.parquet"
    )
    assert same(path)


def test_the_limit_holds_for_parquet_and_spss_once_unpacked(monkeypatch, tmp_path):
    zeros, file = pd.DataFrame({"x": np.zeros(20_000)}), io.BytesIO()
    parquet.write_table(pa.table(zeros), file)
    pyreadstat.write_sav(zeros, path := tmp_path / "zeros.zsav", compress=True)
    monkeypatch.setattr(limits, "TRIAL_BYTES", 100_000)
    for content in (file.getvalue(), path.read_bytes()):
        with pytest.raises(swcore.InputError, match="unpacks to"):
            open_table(content, "zeros")


def spss(tmp_path, frame, missing=None, **labels):
    path = tmp_path / "trial.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges=missing)
    return path


def test_declared_missing_values_and_labels(tmp_path):
    frame = TRIAL.assign(outcome=TRIAL.outcome.fillna(-9), treated=2 - TRIAL.treated)
    labels = {"treated": {1: "Intervention", 2: "Control"}, "outcome": {-9: "Refused", 1.92: "Low"}}
    assert same(spss(tmp_path, frame, {"outcome": [{"lo": -99, "hi": -9}]}, **labels))


def test_an_arm_is_named_by_its_label_or_its_code(tmp_path):
    path = spss(tmp_path, TRIAL, treated={0: "Leaflet", 1: "Visit"})
    assert same(path, treated_values="Visit") and same(path, treated_values=1) and same(path)
    notes = swcore.analyse(path, models="EXCH").notes
    assert "Column 'treated' is read by its codes: 1 = 'Visit', 0 = 'Leaflet'." in notes


def test_labelled_covariates_periods_and_answers(tmp_path):
    rows = np.arange(len(TRIAL))
    frame = TRIAL.assign(kind=rows % 3, period=rows % 2, outcome=1 * (TRIAL.outcome > 2))
    labels = {"kind": {0: "a", 1: "b", 2: "c"}, "period": {0: "Start", 1: "End"}}
    path = spss(
        tmp_path, frame.assign(outcome=2 - frame.outcome), **labels, outcome={1: "Yes", 2: "No"}
    )
    wanted = estimate(frame, factors="kind", baseline_periods=1)
    assert estimate(path, covariates="kind", baseline_periods=1) == pytest.approx(wanted)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_no_header(separator, tmp_path):
    TRIAL.to_csv(
        path := tmp_path / "trial.dat", sep=separator, header=False, index=False, na_rep="NA"
    )
    assert same(path, no_header=True, cluster=1, treated=2, outcome=4)
    with pytest.raises(swcore.InputError, match="--no-header"):
        estimate(path)


@pytest.mark.parametrize("name", ["commas.txt", "decimal_commas.txt"])
def test_row_names_among_stray_spaces(name, tmp_path):
    first, *rest = (FORMATS / name).read_text().splitlines()
    (path := tmp_path / name).write_text(" \n".join([first, "  ", *rest, ""]))
    assert same(path)


@pytest.mark.parametrize("blank", ["", '""'])
def test_row_names_are_found_when_a_last_value_is_blank(blank):
    lines = ['"cluster" "outcome"', '"1" 7 0.5', f'"2" 7 {blank}', '"3" 8 1.5', '"4" 8 2.5']
    table = open_table("\n".join(lines).encode(), "trial.txt")
    assert table.columns[1:] == ["cluster", "outcome"]
    assert table.read(())[2].isna().tolist() == [False, True, False, False]
