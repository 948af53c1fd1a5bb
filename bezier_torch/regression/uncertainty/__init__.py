"""What follows from a fit's linearisation: degrees of freedom, confidence regions and the best smoothing."""
