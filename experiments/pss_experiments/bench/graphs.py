"""XLA's options for what a GPU gets as one graph, which the host launches at one go."""

_USUAL = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION"

NO_GRAPHS = {"xla_gpu_enable_command_buffer": ""}
LOOPS_IN_GRAPHS = {"xla_gpu_enable_command_buffer": f"{_USUAL},WHILE"}
UNROLLED_IN_GRAPHS = {**LOOPS_IN_GRAPHS, "xla_gpu_command_buffer_unroll_loops": True}
