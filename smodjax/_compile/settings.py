from smodjax._compile.programs import carried as carried
