import datetime
import zipfile

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest

import hhjax
from hhjax.estimation.targets import as_targets, match_moments
from hhjax.files.tables import as_frame

CLEAN = "moment,value,se,source\nhours,1674,12.5,Søren\nusd,42716.5,1250,CEX\ngap,-0.125,0.03,ACS\n"
EXPECTED = {
    "hours": {"value": 1674, "se": 12.5},
    "usd": {"value": 42716.5, "se": 1250},
    "gap": {"value": -0.125, "se": 0.03},
}
FRAME = pd.DataFrame(EXPECTED).T.rename_axis("moment").reset_index()
SAVED_AS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "a code page in an unused column": CLEAN.encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "thousands points": b"sep=;\nmoment;value;se\nhours;1.674;12,5\nusd;42.716,5;1.250\ngap;-0,125;0,03",
    "thousands commas": b'moment,value,se\nhours,"1,674",12.5\nusd,"42,716.5","1,250"\ngap,-.125,3e-2',
    "typeset": "moment;value;se\nhours;1\u202f674;12,5\nusd;42\xa0716,5;1'250\ngap;\u22120,125;0,03".encode(),
    "aligned by spaces": b'Table 6\n moment    value    se  source\n hours      1674  12.5  "Time use" \n'
    b" usd     42716.5  1250  CEX\n gap      -0.125  3E-2  ACS\n",
    "a title, gaps and case": b"Table 6, data\n\n SE , Value ,MOMENT,weight,\n12.5, 1674 , hours ,,\n,,,,\n"
    b'1250,42716.5,"usd" ,,\n  \n0.03,-0.125,gap,,\n\n',
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("form", SAVED_AS)
def test_targets_as_people_save_them(file, form):
    assert hhjax.read_targets(file(SAVED_AS[form])).to_dict("index") == EXPECTED


def test_targets_from_stata_and_parquet(tmp_path):
    narrow = FRAME.astype({"value": np.float32, "se": np.float32}).rename(columns=str.title)
    for version in (114, 118):
        narrow.to_stata(tmp_path / "t.DTA", version=version)
        assert hhjax.read_targets(tmp_path / "t.DTA").to_dict("index") == EXPECTED
    FRAME.set_index("moment").to_parquet(tmp_path / "t.parquet")
    assert hhjax.read_targets(tmp_path / "t.parquet").to_dict("index") == EXPECTED


def test_targets_from_a_workbook(tmp_path):
    rows = [["Table 6"], [], [None, "Moment", "Value ", "SE"], [None, "hours", 1674, "12,5", None, "a note"]]
    rows += [[], [None, "usd", 42716.5, 1250], [None, "gap", -0.125, 0.03], [None] * 5 + ["another"]]
    path = workbook(tmp_path / "t.xlsx", notes=[["Read me"]], US=rows)
    assert hhjax.read_targets(path).to_dict("index") == EXPECTED
    workbook(path, US=rows, DK=[["moment", "value"], ["hours", datetime.date(2026, 5, 1)]])
    assert hhjax.read_targets(path, sheet="us").to_dict("index") == EXPECTED
    for sheet, message in ((None, "sheets US, DK"), ("DK", "sheet 'DK', row 2"), ("USA", "mean 'US'")):
        with pytest.raises(hhjax.InputError, match=message):
            hhjax.read_targets(path, sheet=sheet)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("moment;value\na;1.674", "line 2: '1.674' is 1.674 with a decimal point and 1674 with"),
        ('moment,value\na,2\nb,"1,674"', "line 3: '1,674' is 1674"),
        ("moment;value\na;1.5\nb;2,5", "line 3: '1.5' needs a decimal point and '2,5' a decimal comma"),
        ("moment,value\na,64%", "line 2: the value '64%' is not a number"),
        ("moment,value\na,10²", "is not a number"),
        ("moment,value\na,1_0", "is not a number"),
        ("moment,value\na,12 34", "is not a number"),
        ("moment,value\na,NaN", "is not a number"),
        ("moment,value\na,1e999", "must be a number, not inf"),
        ("moment,value,se\na,1,0.1\nb,2,", "line 3: the se '' is not a number"),
        ("moment,value\na,1\n,2", "line 3: every target needs the name"),
        ("moment,value\né,1\ne\u0301 ,2", "line 3: the moment 'é' is listed twice"),
        ("moment,value\na,1\nb,2\nTotal,3", "line 4 is a total"),
        ("moment,value,source\na,1,674,\nb,2,CEX", "line 2 has more cells"),
        ("moment value se\na 1 0.1\nb 2", "line 3 has fewer cells"),
        ("moment value\na 1\nshare married 2", "line 3 has more cells .* a space in quotes"),
        ("moment,value,value\na,1,2", "column 'value' twice"),
        ('moment,value,source\na,1,"CEX\nb,2,ACS', "line 2 has a quotation mark"),
        ("moment,value\nløn,1".encode("cp1252"), "line 2 has text that is not UTF-8"),
        ("moment,value\na,1".encode("utf-16")[:-1], "cut off"),
        (b"", "is empty"),
        (b"PK\x03\x04 and no more", "not a whole xlsx"),
        (b"<stata_dta><header>", "as a Stata file"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain xlsx"),
        (b"\x1f\x8b\x08", "compressed with gzip"),
        (bytes(range(256)), "no header"),
    ],
)
def test_unclear_or_bad_targets_name_the_cause(file, content, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.read_targets(file(content))


@pytest.mark.parametrize(
    "content",
    [
        "age C\n25 1.5\n26 2.25\n",
        "age C\n25 1,5\n26 2,25\n",
        "\n  age          C  \n   25   1.50e+00  \n   26   2.25e+00  \n",
        "# age C\n2.5e+01 1.5e+00\n2.6e+01 2.25e+00\n",
        *('"age" "C"\n"1" 25 1.5\n"7" 26 2.25\n'.replace(" ", separator) for separator in " \t,"),
    ],
)
@pytest.mark.parametrize("columns", [None, ["age", "C"]])
def test_tables_as_c_numpy_and_r_write_them(file, content, columns):
    frame = hhjax.read_table(file(content), columns).drop(columns="column_1", errors="ignore")
    assert frame.to_dict("list") == {"age": [25, 26], "C": [1.5, 2.25]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("C\n1,5\n2\n3\n", [1.5, 2, 3]),
        ("income\n1 674\n12 500\n", [1674, 12500]),
        ("net income\n1 674\n900\n", [1674, 900]),
        ("birth month\nMay 1990\nJune 1991\n", ["May 1990", "June 1991"]),
        ("birth date\n3 May 1990\n4 June 1991\n", ["3 May 1990", "4 June 1991"]),
        ('screen size\n14 "wide\n15 inch\n', ['14 "wide', "15 inch"]),
    ],
)
def test_one_column_stays_whole(file, content, expected):
    name = content.partition("\n")[0]
    for columns in (None, name):
        assert hhjax.read_table(file(content), columns).to_dict("list") == {name: expected}


def test_spaces_that_could_part_thousands_or_columns_draw_a_warning(file):
    path = file("age rent\n25 300\n26 310\n")
    with pytest.warns(UserWarning, match="one column 'age rent'.* pass columns="):
        assert hhjax.read_table(path)["age rent"].tolist() == [25_300, 26_310]
    assert hhjax.read_table(path, ["age", "rent"]).to_dict("list") == {"age": [25, 26], "rent": [300, 310]}


def test_options_settle_what_a_file_leaves_open(file):
    path = file("moment;value\nløn;1.674".encode("cp1252"))
    assert hhjax.read_targets(path, decimal=",", encoding="cp1252").value.to_dict() == {"løn": 1674}
    assert hhjax.read_targets(path, decimal=".", encoding="cp1252").value.to_dict() == {"løn": 1.674}
    assert hhjax.read_targets(file("moment,value\na,1.674")).value.to_dict() == {"a": 1.674}


def test_a_moment_may_be_in_another_letter_case_unless_that_is_unclear():
    assert match_moments(["Hours", "mean_c"], ["hours", "mean_C", "mean_c"]) == ["hours", "mean_c"]
    for names, message in ((["MEAN_C"], "Unknown moment"), (["hours", "Hours"], "listed twice")):
        with pytest.raises(hhjax.InputError, match=message):
            match_moments(names, ["hours", "mean_C", "mean_c"])


def test_limits_on_size(file, tmp_path):
    with pytest.raises(hhjax.InputError, match="limit is 10,000"):
        hhjax.read_targets(file("moment,value\n" + "a,1\n" * 10_001))
    with pytest.raises(hhjax.InputError, match="limit of 16 MiB"):
        hhjax.read_targets(file(bytes(2**24 + 1)))
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("sheet.xml", bytes(2**26 + 1))
    with pytest.raises(hhjax.InputError, match="limit of 64 MiB"):
        hhjax.read_targets(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    "content",
    [
        "id,wage,status,works\n9007199254740993,1234.5,single,True\n2,,NA,False\n3,0.1,,True\n",
        "Wave 1, 2020\n\nid;wage;status;works;\n9007199254740993;1.234,5;single;TRUE;\n"
        "2;.;NA;FALSE;\n;;;;\n3;0,1;;TRUE;",
    ],
)
def test_micro_data(file, content):
    expected = pd.DataFrame(
        {
            "id": [9007199254740993, 2, 3],
            "wage": [1234.5, np.nan, 0.1],
            "status": ["single", "NA", None],
            "works": [True, False, True],
        }
    )
    pd.testing.assert_frame_equal(hhjax.read_table(file(content)), expected, check_exact=True)
    assert hhjax.read_table(file(content), ["Wage", "ID"]).columns.tolist() == ["Wage", "ID"]


def test_a_word_among_numbers_is_reported_unless_the_column_is_text(file):
    path = file(",code,C,c\n0,007,1,2\n1,12,3,4\n2,A1,5,6\n")
    with pytest.raises(hhjax.InputError, match=r"line 4: the code 'A1' .* text=\['code'\]"):
        hhjax.read_table(path)
    assert hhjax.read_table(path, text=["code"]).to_dict("list") == {
        "column_1": [0, 1, 2],
        "code": ["007", "12", "A1"],
        "C": [1, 3, 5],
        "c": [2, 4, 6],
    }
    with pytest.raises(hhjax.InputError, match="no header"):
        hhjax.read_table(file("1,2\n3,4\n"))


def test_every_format_returns_the_numbers_that_were_written(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300) * 10.0 ** rng.integers(-9, 9, 300), "k": np.arange(300)})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
    frame.to_stata(tmp_path / "c.dta", write_index=False)
    frame.to_parquet(tmp_path / "d.parquet")
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(hhjax.read_table(path), frame, check_exact=True, check_dtype=False)


def test_a_workbook_keeps_its_dates_and_truth_values(tmp_path):
    day = datetime.datetime(2020, 1, 2)
    path = workbook(tmp_path / "t.xlsx", data=[["day", "works", "k"], [day, True, 0], [None, False, 1]])
    frame = hhjax.read_table(path)
    assert frame.day[0] == day and pd.isna(frame.day[1])
    assert frame.works.dtype == bool and frame.k.tolist() == [0, 1]


def test_a_row_of_data_is_not_taken_for_the_header_in_silence(file):
    with pytest.warns(UserWarning, match="line 2 has numbers, but is taken for the header"):
        hhjax.read_table(file("id,sex,income\n1,m,120,10\n2,f,240,20\n3,m,360,30\n"))
    assert hhjax.read_table(file("Income\nland,2019,2020\nDK,1,2\n")).shape == (1, 3)


def test_weights_and_errors_are_not_dropped_in_silence(file, tmp_path):
    with pytest.warns(UserWarning, match="'weights' is ignored. To use it, call it 'weight'"):
        hhjax.read_targets(file("moment,value,weights\na,1,100\n"))
    with pytest.warns(UserWarning, match="'Std. Err.' is ignored. To use it, call it 'se'"):
        as_targets(FRAME.rename(columns={"se": "Std. Err."}))
    with pytest.warns(UserWarning, match="no saved value, as in C2"):
        hhjax.read_targets(
            workbook(tmp_path / "t.xlsx", US=[["moment", "value", "weight"], ["a", 1, "=1/4"]])
        )


def test_stata_columns_give_statas_statistics(tmp_path):
    frame, path = pd.DataFrame({"married": [0, 1, 1], "age": [25, 30, 60]}, dtype=np.int8), tmp_path / "t.dta"
    frame.to_stata(path, write_index=False, value_labels={"married": {0: "no", 1: "yes"}})
    assert (hhjax.read_table(path).age ** 2).tolist() == [625, 900, 3600]
    assert hhjax.read_table(path).married.tolist() == ["no", "yes", "yes"]
    frame.to_stata(path, write_index=False, value_labels={"age": {25: "young", 30: "young"}})
    with pytest.raises(hhjax.InputError, match="labels=False"):
        hhjax.read_table(path)
    assert hhjax.read_table(path, labels=False).to_dict("list") == frame.to_dict("list")


def test_a_column_of_few_values_does_not_turn_to_text_in_silence(file):
    frame = hhjax.read_table(file("works,weds\n0,TRUE\n1,FALSE\n.a,NA\n.b,\n"))
    np.testing.assert_array_equal(frame, [[0, 1], [1, 0], [np.nan] * 2, [np.nan] * 2])
    path = file("works\n0\n1\n1\nrefused\ndk\n")
    with pytest.warns(UserWarning, match="line 5: the works 'refused' makes text"):
        hhjax.read_table(path)
    assert hhjax.read_table(path, text="works").works.tolist() == ["0", "1", "1", "refused", "dk"]


def test_a_null_in_parquet_is_named(tmp_path):
    pd.DataFrame({"moment": ["a", "b"], "value": pd.array([1, None], "Int64")}).to_parquet(
        tmp_path / "t.parquet"
    )
    with pytest.raises(hhjax.InputError, match="value of the target 'b' must be a number"):
        hhjax.read_targets(tmp_path / "t.parquet")


def test_columns_of_several_levels_reach_a_workbook(tmp_path):
    table = pd.DataFrame({"age": [1, 1], "C": [1.0, 2]}).groupby("age").agg(["mean", "max"])
    hhjax.write_table(tmp_path / "t.xlsx", table)
    assert hhjax.read_table(tmp_path / "t.xlsx").to_dict("list") == {
        "age": [1],
        "C mean": [1.5],
        "C max": [2],
    }


@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta", "parquet"])
@pytest.mark.parametrize("labels", [("1.1", "1.10"), ("012", "12"), (f"{10**20}", f"{10**20 + 1}")])
def test_people_whose_labels_are_one_number_stay_apart(tmp_path, labels, ending):
    path = tmp_path / f"people.{ending}"
    hhjax.write_table(path, pd.DataFrame({"household": labels, "t": [0, 1]}))
    assert as_frame(path, "data", "household").household.tolist() == list(labels)
    if labels[0].isdigit():
        with pytest.warns(UserWarning, match=r"are read as one number.*text=\['household'\]"):
            hhjax.read_table(path)


def test_a_person_written_with_and_without_a_decimal_point_is_one(tmp_path):
    (tmp_path / "people.csv").write_text("household,t\n7,0\n7.0,1\n8,0")
    assert as_frame(tmp_path / "people.csv", "data", "household").household.tolist() == [7, 7, 8]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta", "parquet"])
def test_tables_of_moments_and_of_groups_come_back_as_numbers(tmp_path, ending):
    path = tmp_path / f"table.{ending}"
    hhjax.write_table(path, pd.DataFrame({"base": {"a": jnp.asarray(0.5), "b": jnp.asarray(2.0)}}))
    stored = pd.read_excel(path, dtype=object) if ending == "xlsx" else hhjax.read_table(path)
    assert stored.base.tolist() == [0.5, 2]
    C = pd.DataFrame({"C": [1.0, 2, 5, 7]})
    hhjax.write_table(path, C.groupby(pd.qcut(C.C, 2).rename("half"), observed=True).agg(["min", "max"]))
    assert hhjax.read_table(path).to_numpy().tolist() == [["(0.999, 3.5]", 1, 2], ["(3.5, 7.0]", 5, 7]]
