"""How much memory does IACV take, and how do that and its time grow with a job?"""
