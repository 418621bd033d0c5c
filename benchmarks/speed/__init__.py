"""How much time does IACV take, against a plain fit and against cross-validation by hand?"""
