"""Problems in their own units, solved beside other solvers: is each status true?"""
