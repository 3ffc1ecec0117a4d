fn main() -> std::process::ExitCode {
    mayfly::main()
}
