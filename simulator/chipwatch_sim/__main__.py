from chipwatch_sim.cli import main

main()
