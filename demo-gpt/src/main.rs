fn main() -> std::process::ExitCode {
    demo_gpt::commands::main()
}
