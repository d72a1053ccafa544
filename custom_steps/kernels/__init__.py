"""The mathematics: functions of arrays and an explicit random generator.

The decorators `kernel`, `part` and their kin only say how Numba compiles a function: see
`shared.jit`. Most functions write their results to arrays that they are given.
"""
