"""The one reader of tables: text files, workbooks and other frames become data frames."""

from rmab_env.support.spelling import cell_text as cell_text
