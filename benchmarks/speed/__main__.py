from benchmarks.speed.command import main

main()
