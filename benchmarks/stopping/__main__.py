from benchmarks.stopping.command import main

main()
