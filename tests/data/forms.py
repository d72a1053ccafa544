"""One table, saved in the ways that people and their programs save tables."""

import csv
import io

import openpyxl
import pandas as pd


def rows_of(table, number=str, missing=""):
    """The header and rows as text, with `number` formatting each number."""

    def show(value):
        if isinstance(value, str):
            return value
        return missing if pd.isna(value) else number(value)

    return [list(table.columns), *([show(v) for v in row] for row in table.itertuples(index=False))]


def joined(rows, separator=",", end="\n", **options):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator=end, **options).writerows(rows)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book)


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _german(value):
    return f"{float(value):,}".translate(str.maketrans(",.", ".,"))


def _from_r(table, separator, corner):
    def quoted(row):
        return [f'"{v}"' if isinstance(v, str) else "NA" if pd.isna(v) else str(v) for v in row]

    rows = [(str(i + 1), *row) for i, row in enumerate(table.itertuples(index=False))]
    return "".join(separator.join(quoted(row)) + "\n" for row in [[*corner, *table], *rows])


def _spreadsheet(table):
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    top = [["Survey results, final"], [], [None, *table.columns]]
    return workbook(data=top + [[None, *row] for row in rows], empty=[])


def _shouted(table):
    return table.rename(columns=lambda name: f" {name.upper()} ")


#: Each takes a data frame, and gives the text or the bytes of a file.
FORMS = {
    "byte-order mark": lambda t: joined(rows_of(t)).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda t: joined(rows_of(t), "\t", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda t: joined(rows_of(t)).encode("utf-16-le"),
    "Windows code page": lambda t: ("Relevé de données\n\n" + joined(rows_of(t))).encode("cp1252"),
    "semicolons and decimal commas": lambda t: joined(rows_of(t, _german), ";"),
    "thousands commas": lambda t: joined(rows_of(t, lambda v: f"{float(v):,}")),
    "thousands spaces": lambda t: joined(
        rows_of(t, lambda v: _german(v).replace(".", "\u202f")), ";"
    ),
    "old Mac line ends": lambda t: joined(rows_of(t), end="\r"),
    "doubled returns": lambda t: joined(rows_of(t), end="\r\r\n"),
    "title": lambda t: "Survey results, final\nExported: 2024-05-01\n\n" + joined(rows_of(t)),
    "blank rows around": lambda t: "\n\n" + joined(rows_of(t)) + "\n \n\n",
    "padded cells": lambda t: joined([[f"  {cell} " for cell in row] for row in rows_of(t)]),
    "every cell quoted": lambda t: joined(rows_of(t), quoting=csv.QUOTE_ALL),
    "Excel's separator line": lambda t: "sep=;\n" + joined(rows_of(t), ";"),
    "R's write.csv": lambda t: _from_r(t, ",", [""]),
    "R's write.table": lambda t: _from_r(t, " ", []),
    "pandas' index": lambda t: t.to_csv(),
    "n/a for missing": lambda t: joined(rows_of(t, missing="n/a")),
    "names in capitals": lambda t: joined(rows_of(_shouted(t))),
    "xlsx": _spreadsheet,
}


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
