from model import CENTRE


def f(x):
    return ((x - CENTRE) ** 2).sum()
