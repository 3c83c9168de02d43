"""Tick files in, and estimates out.

Reading flows one way: ``sources`` → ``tables`` → ``columns`` → ``records`` → ``alignment`` →
``sessions`` → ``cleaning``, under the direction of ``reader``.
"""
