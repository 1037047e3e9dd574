"""Choose a formula's terms, for offices that must publish one."""

from statsmodels_sae.selection.terms import select_terms

__all__ = ["select_terms"]
