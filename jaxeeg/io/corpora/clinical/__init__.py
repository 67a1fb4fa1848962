"""Corpora from clinics and cohort studies."""
