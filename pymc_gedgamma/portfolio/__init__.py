"""What joins series: the DCC t-copula's fit, joint paths, and a portfolio's gains."""
