from smodjax._compile.kernel import QUICK_KERNEL_OPTIONS as QUICK_KERNEL_OPTIONS
from smodjax._compile.kernel import SINGLE_KERNEL_OPTIONS as SINGLE_KERNEL_OPTIONS
from smodjax._compile.kernel import hints_apply as hints_apply
from smodjax._compile.kernel import hints_enabled as hints_enabled
from smodjax._compile.kernel import single_kernel as single_kernel
