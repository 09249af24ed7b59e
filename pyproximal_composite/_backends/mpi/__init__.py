"""The MPI back end. Importing it imports MPI.

Each rank's part of a distributed array becomes a plain flat array. The usual methods run on it
unchanged, with a `Space` that makes their reductions global.
"""
