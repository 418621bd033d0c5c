"""Which way of stopping, tuning and estimating gives the better model and the truer number?"""
