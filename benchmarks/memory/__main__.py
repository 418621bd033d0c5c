from benchmarks.memory.peak import report

report()
