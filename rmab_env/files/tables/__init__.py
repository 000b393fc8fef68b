"""The one reader of tables: text files, workbooks and other frames become data frames."""
