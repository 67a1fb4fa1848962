"""The sheets of spreadsheet workbooks, as the text that their cells show."""

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
