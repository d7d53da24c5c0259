fn main() -> std::process::ExitCode {
    sievegate::run()
}
