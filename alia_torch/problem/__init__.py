"""What is to be solved: the problem, its terms, and the model that the back ends work on."""
