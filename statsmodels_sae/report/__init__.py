"""Write a fit and its estimates as a web page or a workbook."""

from statsmodels_sae.report.excel import write_excel
from statsmodels_sae.report.page import write_html

__all__ = ["write_excel", "write_html"]
