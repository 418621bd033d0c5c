from benchmarks.frameworks.command import main

main()
