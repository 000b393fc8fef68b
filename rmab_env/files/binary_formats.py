"""Recognise a file that is not text, and say how to bring its contents in."""

import re
from pathlib import Path

from rmab_env.support.errors import InputError

_ZIP = rb"PK\x03\x04"
_PICKLE = (
    "a Python pickle, which is never opened because it can run code; if you trust it, load it in "
    "Python and pass on the object, or save that as CSV or with numpy.savez"
)
_R_DATA = "R data; in R, load it and save the table or matrix with write.csv"
_MATLAB = (
    "MATLAB data; save each matrix with writematrix, or read it with scipy.io.loadmat and pass on "
    "the arrays"
)
_COMPRESSED = "compressed; unpack it first"


def _through_pandas(what: str, reader: str) -> str:
    return f"{what}; read it with pandas.{reader} and pass on the data frame, or save that as CSV"


# The first that matches decides: how the file starts, the suffixes that it must have if any, and
# what it is.
_FORMS: list[tuple[bytes, tuple[str, ...], str]] = [
    (_ZIP, (".pt", ".pth"), "PyTorch data; save its tensors with numpy.savez"),
    (_ZIP, (".ods",), "an OpenDocument spreadsheet; save the sheet as CSV or .xlsx"),
    (_ZIP, (".numbers", ".xlsb"), "a binary workbook; save the sheet as CSV or .xlsx"),
    (_ZIP, (), "a zip archive or a damaged workbook; unpack it, or save the sheet as CSV"),
    (rb"\xd0\xcf\x11\xe0", (), "an old (.xls) or encrypted Excel workbook; save the sheet as CSV"),
    (rb"\x1f\x8b|BZh|\xfd7zXZ|[AB]\n", (".rds", ".rda", ".rdata"), _R_DATA),
    (rb"RD[ABX][23]\n|X\n\x00\x00\x00", (), _R_DATA),
    (rb"MATLAB [57]\.\d MAT-file", (), _MATLAB),
    (rb".{0,3}\x00|# Created by Octave", (".mat",), _MATLAB),
    (rb"\x80[\x02-\x05]", (), _PICKLE),
    (rb"[^{]", (".pkl", ".pickle", ".joblib"), _PICKLE),
    (rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", (), _COMPRESSED),
    (rb"PAR1[\x00-\x1f]", (), _through_pandas("a Parquet table", "read_parquet")),
    (rb"ARROW1\x00|FEA1\x00", (), _through_pandas("a Feather table", "read_feather")),
    (rb"\x89HDF", (), "HDF5 data; read it with h5py or pandas.read_hdf and pass on the result"),
    (rb"SQLite format 3\x00", (), _through_pandas("an SQLite database", "read_sql")),
    (rb"<stata_dta>", (), _through_pandas("Stata data", "read_stata")),
    (rb"\$FL[23]@", (), _through_pandas("SPSS data", "read_spss")),
    (rb"\x00", (".sas7bdat",), _through_pandas("SAS data", "read_sas")),
    (rb"%PDF-", (), "a PDF document; copy its table into a spreadsheet, and save that"),
    (rb"\x93NUMPY", (), "a NumPy array; read it with numpy.load, and make a table of it"),
]


def refuse_other_forms(data: bytes, path: Path) -> None:
    for start, suffixes, what in _FORMS:
        if (not suffixes or path.suffix.lower() in suffixes) and re.match(start, data, re.DOTALL):
            raise InputError(f"the file is {what}")
