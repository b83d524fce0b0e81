"""The linear model d = P m + sum_k A_k x_k + n: its blocks of columns A_k, and their products."""
