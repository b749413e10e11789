GRAPH_METHODS = ("ml", "adjusted-ml")
build_graph = graph_solver = print
