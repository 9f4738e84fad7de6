from smodjax._compile.staging import digest as digest
from smodjax._compile.staging import trace as trace
