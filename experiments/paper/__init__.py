"""The experiments of Feng, Shi, Shi and Zheng (arXiv:2409.15708), and two of our own."""
