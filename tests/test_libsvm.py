import bz2
import codecs
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from extranewton_jax.datasets import MAX_FEATURES, load_libsvm

TEXT = "+1 1:0.5 3:-2\n-1\n-1 2:1e-3 3:4 4:7\n"
PLAIN = TEXT.encode()
DENSE = [[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 1e-3, 4, 7]]
LABELS = [1, -1, -1]
COMPRESSORS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.svm"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def refusal(path, **options):
    """The message with which the file is refused, after the file's name."""
    with pytest.raises(ValueError, match=path.name) as caught:
        load_libsvm(path, **options)
    message = str(caught.value)
    assert message.startswith(str(path))
    assert len(message.splitlines()) == 1
    return message.removeprefix(str(path))


FORMS = {
    "plain": TEXT,
    "utf-8 bom": TEXT.encode("utf-8-sig"),
    "utf-16-le bom": codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"),
    "utf-16-be bom": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16-le": TEXT.encode("utf-16-le"),
    "utf-16-be": TEXT.encode("utf-16-be"),
    "utf-16 comment": ("#\u4e0a\u0d0a 9:9\n" + TEXT).encode("utf-16-le"),
    "utf-32 bom": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "spaces": "  " + TEXT.replace(" ", "   ").replace("\n", " \t \n"),
    "blank rows": "\n" + TEXT.replace("\n", "\n \n\n"),
    "no last newline": TEXT.rstrip(),
    "cp1252 comments": ("# café… 5:1\n" + TEXT.replace("\n", "#é\n")).encode("cp1252"),
    "shift-jis comments": TEXT.replace("\n", " # 表\n").encode("shift-jis"),
    "unicode breaks in a comment": "# a\u20281 1:1\x851 1:1\x0c1 1:1\n" + TEXT,
    "qid": "+1 qid:1 1:0.5 3:-2\n-1 qid:1\n-1 qid:20 2:1e-3 3:4 4:7\n",
    "unsorted": "+1 3:-2 1:0.5\n-1\n-1 4:7 2:1e-3 3:4\n",
    "spellings": "1.0 01:.5 3:-2.\n-1e0\n-1. 2:1E-03 3:+4 4:0.7e+1\n",
    "compressed utf-16": gzip.compress(TEXT.encode("utf-16")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(write, form):
    X, y = load_libsvm(write(FORMS[form]))
    assert isinstance(X, scipy.sparse.csr_matrix)
    assert X.dtype == y.dtype == np.float64
    assert X.indices.tolist() == [0, 2, 1, 2, 3]
    assert X.toarray().tolist() == DENSE
    assert y.tolist() == LABELS


@pytest.mark.parametrize("form", FORMS)
def test_an_open_binary_file_is_read_and_left_open(write, form):
    path = write(FORMS[form])
    with open(path, "rb") as file, open(path, "rb", buffering=0) as unbuffered:
        for source in (file, unbuffered, io.BytesIO(path.read_bytes())):
            assert load_libsvm(source)[0].toarray().tolist() == DENSE
            assert not source.closed


def test_an_open_text_file_is_read_from_where_it_stands(write):
    with (
        open(write("A title\n" + TEXT)) as file,
        gzip.open(write(gzip.compress(PLAIN), "z"), "rt") as z,
    ):
        file.readline()
        for source in (file, z, io.StringIO("\ufeff" + TEXT.replace("\n", "\r"))):
            assert load_libsvm(source)[0].toarray().tolist() == DENSE
            assert not source.closed


def test_a_fault_in_an_open_file_is_named(write):
    with pytest.raises(ValueError, match="^the open file, line 2: duplicate"):
        load_libsvm(io.StringIO("1 1:1\n1 1:1 1:2"))
    path = write(gzip.compress(PLAIN)[:-9])
    with open(path, encoding="utf-8") as file, pytest.raises(ValueError, match='data.svm: .*"rb"'):
        load_libsvm(file)
    with gzip.open(path) as file, pytest.raises(ValueError, match="data.svm: the archive is"):
        load_libsvm(file)


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_archives_are_told_by_content(write, suffix):
    compress = COMPRESSORS[suffix]
    for path in (
        write(compress(PLAIN), f"packed.{suffix}"),
        write(compress(PLAIN), "no-suffix"),
        write(PLAIN, f"unpacked.{suffix}"),
        write(compress(PLAIN[:7]) + compress(PLAIN[7:]) + bytes(8), "two-streams"),
    ):
        assert load_libsvm(str(path))[0].toarray().tolist() == DENSE


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_broken_archives_are_refused(write, suffix):
    archive = COMPRESSORS[suffix](PLAIN)
    for end in range(6, len(archive)):
        assert "truncated" in refusal(write(archive[:end]))
    damaged = archive[:-4] + bytes(b ^ 0xFF for b in archive[-4:])
    assert "damaged" in refusal(write(damaged))
    assert "damaged" in refusal(write(archive + damaged))


@pytest.mark.parametrize("labels", [(-1, 1), (0, 1), (1, 2), (0.25, -3e9)])
def test_labels_are_kept(write, labels):
    assert tuple(load_libsvm(write("".join(f"{y} 1:1\n" for y in labels)))[1]) == labels


BAD_ROWS = {
    "1 2:1 2:3": "duplicate index 2",
    "1 2:0 5:1 2:0": "duplicate index 2",
    "1 2:0,5": "decimal comma",
    "1 2:1.234,5": "decimal comma",
    "0,5 2:1": "decimal comma",
    "1,2,3 2:1": "several labels",
    "1 2:nan": "NaN",
    "1 2:-Inf": "infinite",
    "NaN 2:1": "NaN",
    "1 2:1e999": "index 2 is infinite",
    "1e999 2:1": "label is infinite",
    "1 2:1 3:": "'3:' is cut off",
    "1 2:1 3": "'3' is cut off",
    "1 2:1 3:-": "cut off",
    "1 2:1 3:1.5e-": "cut off",
    "1 2: 3": "not index:value",
    "1 2 3:1": "not index:value",
    "1 2:1:3": "several entries",
    "1 2:1\xa03:1": r"'2:1\xa03:1' holds several entries",
    "1 2:1_0": "not a number",
    "1 2:0x10": "not a number",
    "1 2:\u22121": "not ASCII",
    "1 2:\u0661": "not ASCII",
    "1 -2:1": "not a whole number",
    "1 2.0:1": "not a whole number",
    "1 2:1 qid:3": "right after the label",
    "2:1 3:1": "no label",
    "spam 2:1": "label 'spam' is not a number",
    "1 0:1": "zero_based=True",
    f"1 {MAX_FEATURES + 1}:1": "limit of 100,000,000",
    f"1 {2**64 + 1}:1": "limit of 100,000,000",
    f"1 {'9' * 400}:1": "limit of 100,000,000",
}


@pytest.mark.parametrize("row", BAD_ROWS, ids=lambda row: ascii(row[:30]))
@pytest.mark.parametrize("after", ["", "\n1\n1 1:1\n"], ids=["last", "inner"])
def test_a_bad_row_is_refused_with_its_line_and_cause(write, row, after):
    message = refusal(write(f"# comment\r\n1 1:1\r\n\r\n-1\r\n{row}{after}"))
    assert message.startswith(", line 5: ")
    assert BAD_ROWS[row] in message


def zipped():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data", TEXT)
    return buffer.getvalue()


BAD_FILES = {
    "title": ("My data set\n" + TEXT, "line 1: 'My data set' looks like a title"),
    "title with a colon": ("\nSource: survey\n" + TEXT, "line 2: 'Source: survey' looks like a"),
    "csv": ("1,0.5,2\n-1,0,3\n", "line 1: '1,0.5,2' looks like CSV"),
    "csv with a header": ("y,a,b\n1,0.5,2\n", "CSV"),
    "semicolons": ("1;0,5;2\n", "CSV"),
    "table": ("1\t0.5\t2\n", "no indices"),
    "html": ("\n<!DOCTYPE html>\n<title>404</title>", "line 2: this is an HTML"),
    "zip": (zipped(), "zip archive"),
    "binary": (b"\x93NUMPY\x01\x00v\x00", "binary"),
    "nothing": ("", "empty"),
    "bom alone": (codecs.BOM_UTF8, "empty"),
    "comments alone": ("# a\n\n", "empty"),
    "empty archive": (gzip.compress(b""), "empty"),
    "labels alone": ("1\n-1\n", "no index:value"),
    "half a utf-16 character": ("1 1:25".encode("utf-16")[:-1], "line 1"),
    "stray byte in a number": (b"1 1:2\xe95\n", "line 1"),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_other_files_are_refused_with_the_cause(write, kind):
    content, cause = BAD_FILES[kind]
    assert cause in refusal(write(content))


def test_a_long_file_keeps_its_rows_and_line_numbers(write):
    text = "".join(f"{i} {i % 7 + 1}:{i}.5\n\n" for i in range(30_000))
    X, y = load_libsvm(write(text))
    np.testing.assert_array_equal(y, np.arange(30_000))
    np.testing.assert_array_equal(X.indices, y % 7)
    np.testing.assert_array_equal(X.data, y + 0.5)
    for row in ("1 1:x", "1 1:1 1:1", "1 0:1"):
        assert refusal(write(text + row)).startswith(", line 60001: ")


def test_a_fault_in_a_long_line_gets_a_short_message(write):
    row = "1 " + " ".join(f"{i}:12345.678e1" for i in range(1, 20_000)) + " 9:" + "1" * 10**5 + "x"
    assert len(refusal(write(row))) < 120


def test_an_index_may_repeat_across_rows(write):
    assert load_libsvm(write("1 1:2\n1\n1 1:3\n"))[0].toarray().tolist() == [[2], [0], [3]]
    assert refusal(write("1 1:2\n1\n1 1:3\n1 1:1 1:1\n")) == ", line 4: duplicate index 1"


def test_the_base_is_never_guessed(write):
    assert load_libsvm(write("1 2:5"))[0].toarray().tolist() == [[0, 5]]
    assert load_libsvm(write("1 2:5"), zero_based=True)[0].toarray().tolist() == [[0, 0, 5]]
    assert load_libsvm(write("1 0:5"), zero_based=True)[0].toarray().tolist() == [[5]]


def test_n_features_fixes_the_width(write):
    path = write(TEXT)
    assert load_libsvm(path, 4)[0].toarray().tolist() == DENSE
    assert load_libsvm(path, 6)[0].toarray().tolist() == [[*row, 0, 0] for row in DENSE]
    assert "line 3: index 4 is past the last column for n_features=3" in refusal(path, n_features=3)
    assert "line 3: index 4" in refusal(path, n_features=4, zero_based=True)
    assert load_libsvm(write("1\n-1\n"), 2)[0].toarray().tolist() == [[0, 0], [0, 0]]


def test_n_features_lifts_the_limit(write):
    assert load_libsvm(write(f"1 {MAX_FEATURES}:1"))[0].shape == (1, MAX_FEATURES)
    widest = 2**31 - 1
    assert load_libsvm(write(f"1 {widest}:1"), widest)[0].indices.tolist() == [widest - 1]


@pytest.mark.parametrize(
    ("argument", "value", "error"),
    [
        ("n_features", 0, ValueError),
        ("n_features", 2**31, ValueError),
        ("n_features", 4.5, TypeError),
        ("zero_based", "auto", TypeError),
        ("path", None, TypeError),
    ],
)
def test_a_bad_argument_is_named(write, argument, value, error):
    with pytest.raises(error, match=f"^{argument} must"):
        load_libsvm(**{"path": write(TEXT), argument: value})


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        load_libsvm(tmp_path / "absent")


@pytest.mark.parametrize("seed", range(40))
def test_random_matrices_round_trip_exactly(write, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 25, size=2)
    dense = rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300, size=shape)
    dense[rng.random(shape) < rng.random()] = 0
    labels = rng.normal(size=shape[0])
    base = int(rng.integers(2))

    def pick(*options):
        return options[rng.integers(len(options))]

    text = ""
    for label, row in zip(labels.tolist(), dense.tolist(), strict=True):
        entries = [f"{j + base}:{row[j]!r}" for j in rng.permutation(np.flatnonzero(row))]
        text += pick(" ", "\t", "  ").join([repr(label), *pick([], ["qid:3"]), *entries])
        text += pick("", " ", " # é 1:1") + pick("\n", "\r\n", "\r", "\n\n")
    content = text.encode(pick("utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be"))
    path = write(pick(bytes, *COMPRESSORS.values())(content))

    X, y = load_libsvm(path, shape[1], zero_based=base == 0)
    np.testing.assert_array_equal(X.toarray(), dense)
    np.testing.assert_array_equal(y, labels)


def test_a_mistyped_file_is_refused_or_read_as_plain_python_reads_it(write):
    rng = np.random.default_rng(0)
    read = 0
    for _ in range(400):
        characters = list(TEXT)
        for position in rng.integers(len(TEXT), size=2):
            characters[position] = rng.choice([*"019.:e+- \n,x", ""])
        path = write("".join(characters))
        try:
            X, y = load_libsvm(path, 999)
        except ValueError:
            assert refusal(path, n_features=999).startswith(", line ")
            continue
        read += 1
        rows = [line.split() for line in path.read_text().splitlines() if line.strip()]
        expected = np.zeros((len(rows), 999))
        for i, row in enumerate(rows):
            for index, value in (entry.split(":") for entry in row[1:]):
                expected[i, int(index) - 1] = float(value)
        np.testing.assert_array_equal(X.toarray(), expected)
        assert y.tolist() == [float(row[0]) for row in rows]
    assert read > 10


def test_reads_what_scikit_learn_writes(tmp_path):
    path = str(tmp_path / "dump")
    dump_svmlight_file(DENSE, LABELS, path, comment="about", query_id=[1, 1, 2])
    X, y = load_libsvm(path, zero_based=True)
    assert (X.toarray().tolist(), y.tolist()) == (DENSE, LABELS)


@pytest.mark.parametrize("name", ["a1a", "w1a", "mushrooms"])
def test_agrees_with_scikit_learn_on_real_data(data_dir, name):
    X, y = load_libsvm(data_dir / name)
    expected_X, expected_y = load_svmlight_file(data_dir / name, zero_based=False)
    np.testing.assert_array_equal(X.toarray(), expected_X.toarray())
    np.testing.assert_array_equal(y, expected_y)


def test_importing_loads_no_optional_package():
    code = "import sys, extranewton_jax.datasets; print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"scipy.sparse", "sklearn", "pooch", "requests"} & set(result.stdout.split())


def test_a_missing_package_names_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.sparse", None)
    with pytest.raises(ImportError, match=r'pip install "extranewton-jax\[experiments\]"'):
        load_libsvm(write(TEXT))


def test_the_indices_are_as_narrow_as_liblinear_needs(tmp_path):
    (tmp_path / "two").write_text("1 1:2\n-1 2:3\n")
    X, _ = load_libsvm(tmp_path / "two")
    assert X.indices.dtype == X.indptr.dtype == np.int32
